"""The Kafka side of Foreband: the worker's transactional engine, and clients for the commands.

To follow a reading through a worker, read these in order:

1. `engine` joins the consumer group, and runs the loop that polls, computes and commits.
2. `ownership` brings the memory of each assigned partition in line with its last commit.
3. `intake` fetches records into each partition's backlog.
4. `processor` has a batch decoded by `decoding`, forecasts, and fills each partition's `outbox`.
5. `checkpoint` commits each outbox together with the input offset, in one transaction.

`budget` divides the worker's memory. `unpacking` keeps polls within their share, and `admission`
all the rest.
"""
