#!/bin/sh
# Compiles the kernels into FOLDER/foreband/kernels, for every machine that an image may run on.
# A process finds them if XDG_DATA_DIRS names FOLDER, and takes the fastest that it can run.
set -eu
processors=generic
if [ "$(uname -m)" = x86_64 ]; then processors="generic x86-64-v3"; fi
for processor in $processors; do
  NUMBA_CPU_NAME=$processor NUMBA_CPU_FEATURES= XDG_CACHE_HOME=$1 foreband compile
done
