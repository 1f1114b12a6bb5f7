# docker build -t gpuproj .
# docker run --gpus all gpuproj                    the demo
# docker run --gpus all gpuproj pytest -n 2        the tests
# docker run --gpus all gpuproj gpuproj bench      the benchmarks
FROM python:3.11-slim

# Triton compiles a C launcher on first use, and torch.compile needs C++. torch's wheels bring the CUDA libraries.
RUN apt-get update && apt-get install -y --no-install-recommends gcc g++ && rm -rf /var/lib/apt/lists/*

WORKDIR /gpuproj
COPY . .
RUN pip install --no-cache-dir -e ".[test,bench]"

CMD ["gpuproj", "demo"]
