# One image for the scheduler, the workers, the explorer and the runner, so their versions agree.
FROM python:3.12-slim

COPY pyproject.toml constraints.txt README.md LICENSE /opt/source/
COPY sysid_core /opt/source/sysid_core
COPY sweeps /opt/source/sweeps
COPY workflows /opt/source/workflows

RUN python3 -m venv /opt/venv
RUN /opt/venv/bin/pip install --quiet --no-cache-dir \
    --constraint /opt/source/constraints.txt "/opt/source[s3]"
# A new volume takes its owner from the folder that it covers.
RUN install -d -o 1000 -g 1000 /results /home/sweeps

ENV PATH=/opt/venv/bin:$PATH HOME=/home/sweeps USER=sweeps OPENBLAS_NUM_THREADS=1
USER 1000:1000
WORKDIR /results
CMD ["sweeps", "--help"]
