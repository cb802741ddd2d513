"""Training and retraining of models, on the same inputs that the streaming core serves them.

`train.train` is the way in. `data` turns a table into examples, `default` and `recipes` fit an ONNX
graph to them, and `retraining` decides when to train again and whether the result may serve.
"""
