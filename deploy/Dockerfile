# From the root of the checkout:
#   docker build -f deploy/Dockerfile --target worker -t foreband-worker .
#   docker build -f deploy/Dockerfile --target retrainer -t foreband-retrainer .
#   docker build -f deploy/Dockerfile --target archive -t foreband-archive .
# Add --build-arg EXTRAS=papers,avro for extras: train, sklearn, papers, avro or mqtt, with commas between them.

FROM python:3.11-slim-bookworm AS python
ENV PATH=/opt/foreband/bin:$PATH PYTHONUNBUFFERED=1

FROM python AS worker-packages
ARG EXTRAS=""
COPY . /source
RUN --mount=type=cache,target=/root/.cache/pip \
    python -m venv /opt/foreband && /opt/foreband/bin/pip install "/source${EXTRAS:+[$EXTRAS]}"
RUN sh /source/deploy/compile-kernels.sh /opt/foreband/share

FROM worker-packages AS retrainer-packages
ARG EXTRAS=""
RUN --mount=type=cache,target=/root/.cache/pip \
    /opt/foreband/bin/pip install "/source[train${EXTRAS:+,$EXTRAS}]"
# This compiles again only if an extra has changed the version of numpy or Numba.
RUN sh /source/deploy/compile-kernels.sh /opt/foreband/share

FROM worker-packages AS archive-packages
RUN --mount=type=cache,target=/root/.cache/pip /opt/foreband/bin/pip install "/source[sql]"

FROM python AS runtime
# A new named volume takes its owner from the folder that it covers.
RUN useradd --uid 10001 --user-group --no-create-home --home-dir /tmp foreband \
    && install -d -o foreband -g foreband /models /cache
# The kernels of the build are in /opt/foreband/share. Any other is compiled into /cache.
ENV XDG_DATA_DIRS=/opt/foreband/share XDG_CACHE_HOME=/cache
ENV FOREBAND_REPOSITORY=/models FOREBAND_HOST=0.0.0.0 FOREBAND_PORT=6066
USER 10001:10001
WORKDIR /tmp
EXPOSE 6066
HEALTHCHECK --interval=15s --timeout=10s --start-period=60s \
    CMD ["python", "-c", "import http.client as h, os; c = h.HTTPConnection('127.0.0.1', int(os.environ['FOREBAND_PORT'])); c.request('GET', '/healthz'); raise SystemExit(c.getresponse().status != 200)"]
ENTRYPOINT ["foreband"]

FROM runtime AS retrainer
# LightGBM needs OpenMP.
USER root
RUN apt-get update && apt-get install -y --no-install-recommends libgomp1 && rm -rf /var/lib/apt/lists/*
USER 10001:10001
COPY --from=retrainer-packages /opt/foreband /opt/foreband
ENV FOREBAND_RETRAINING__PORT=6066
CMD ["retrainer"]

FROM runtime AS archive
COPY --from=archive-packages /opt/foreband /opt/foreband
ENV FOREBAND_ARCHIVE__HOST=0.0.0.0 FOREBAND_ARCHIVE__PORT=6066
CMD ["archive"]

FROM runtime AS worker
COPY --from=worker-packages /opt/foreband /opt/foreband
CMD ["serve"]
