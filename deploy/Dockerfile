# From the project's folder:
#   docker build -f deploy/Dockerfile -t gpucsem .
#   docker build -f deploy/Dockerfile -t gpucsem:cuda12 --build-arg EXTRAS=all,cuda12 .
# The extra cuda12 brings CUDA's libraries, so a GPU node needs only its driver and `--gpus all`.
FROM python:3.11-slim-bookworm

ARG EXTRAS=all
COPY pyproject.toml README.md /source/
COPY gpucsem /source/gpucsem
# The demo and a separation compile the CPU kernels into the image. They are used on nodes with the
# processor that built it, and are else compiled once on each node.
RUN pip install --no-cache-dir "/source[${EXTRAS}]" \
    && gpucsem demo /tmp/demo --backend numpy \
    && gpucsem separate /tmp/demo/results.zarr /tmp/demo/separated.zarr --backend numpy \
    && rm -rf /source /tmp/demo \
    && useradd --create-home gpucsem

ENV NVIDIA_DRIVER_CAPABILITIES=compute,utility
USER gpucsem
WORKDIR /data
ENTRYPOINT ["gpucsem"]
