# Triton for a machine with no GPU. Models with the `local` config run ONNX Runtime from Python.
ARG TRITON_IMAGE
FROM ${TRITON_IMAGE}
# With numpy 2, this release's Python backend answers with empty tensors.
RUN python3 -m pip install --no-cache-dir "numpy<2" "onnxruntime>=1.20"
USER 10001:10001
