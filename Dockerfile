# docker build -t gpuproj .
# docker run --gpus all gpuproj                    the demo
# docker run --gpus all gpuproj pytest -n 2        the tests
# docker run --gpus all gpuproj gpuproj bench      the benchmarks
# PyPI's torch is built for CUDA 13: it needs an NVIDIA driver of version 580 or later, and a T4 or a newer card.
# For another build, pass --build-arg TORCH_INDEX=<its index>; docs/install.md says which.
FROM python:3.11-slim

# Triton compiles a C launcher on first use, and torch.compile needs C++. torch's wheels bring the CUDA libraries.
RUN apt-get update && apt-get install -y --no-install-recommends gcc g++ && rm -rf /var/lib/apt/lists/*

WORKDIR /gpuproj
COPY . .
ARG TORCH_INDEX
RUN if [ -n "$TORCH_INDEX" ]; then pip install --no-cache-dir torch --index-url "$TORCH_INDEX"; fi
RUN pip install --no-cache-dir -e ".[test,bench]"

CMD ["gpuproj", "demo"]
