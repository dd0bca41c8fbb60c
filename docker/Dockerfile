# Build from the repository's root: docker build -f docker/Dockerfile -t leeway .

# pyradiomics compiles C, so Leeway is installed where there is a compiler, and only the outcome is copied.
# Both stages must have the same Python and the same Debian.
FROM python:3.12-bookworm AS build
WORKDIR /source
COPY pyproject.toml constraints.txt README.md LICENSE ./
COPY src ./src
RUN python -m venv /opt/leeway \
    && /opt/leeway/bin/pip install --no-cache-dir --constraint constraints.txt ".[all]"

FROM python:3.12-slim-bookworm

# numba's threads need OpenMP. Debian keeps only the newest build of a package, so a pinned one would soon vanish.
# hadolint ignore=DL3008
RUN apt-get update \
    && apt-get install -y --no-install-recommends libgomp1 \
    && rm -rf /var/lib/apt/lists/* \
    && useradd --uid 10001 --create-home leeway \
    && install -d -o leeway -g leeway -m 700 /data

COPY --from=build /opt/leeway /opt/leeway
ENV PATH=/opt/leeway/bin:$PATH

USER 10001
WORKDIR /home/leeway
# On another kind of processor the kernels are compiled once more, so this folder stays writable.
ENV NUMBA_CACHE_DIR=/home/leeway/kernels
RUN leeway demo -o photon --axes ap \
    && leeway demo -o proton --axes ap --modality proton \
    && rm -r photon proton

VOLUME /data
EXPOSE 50051
HEALTHCHECK --interval=30s --timeout=15s --start-period=30s \
    CMD ["leeway", "health", "--server", "localhost:50051", "--tls-ca", "/run/secrets/ca.pem"]
CMD ["leeway", "serve", "--host", "0.0.0.0", "--data", "/data", "--token-file", "/run/secrets/token", \
    "--tls-cert", "/run/secrets/service.pem", "--tls-key", "/run/secrets/service.key"]
