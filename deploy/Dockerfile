# From the repository's root: docker build -f deploy/Dockerfile -t sketchwatch:0.2.0 .
FROM python:3.11.13-slim-bookworm AS base
# Kernels are cached for one kind of processor. "generic" runs on every host; "x86-64-v3" may use
# AVX2, and crashes on a host without it.
ARG CPU=generic
ENV PATH=/opt/sketchwatch/bin:$PATH \
    NUMBA_CPU_NAME=$CPU \
    NUMBA_CPU_FEATURES=""

FROM base AS build
WORKDIR /src
COPY LICENSE README.md constraints.txt hatch_build.py pyproject.toml ./
COPY sketches sketches
COPY consumers consumers
COPY deploy/image image
RUN python -m venv /opt/sketchwatch \
    && SKETCHWATCH_KERNELS=0 /opt/sketchwatch/bin/pip install --no-cache-dir \
        --constraint constraints.txt . \
    && install -m 755 image/entrypoint.sh /opt/sketchwatch/bin/entrypoint \
    && NUMBA_CACHE_DIR=/opt/sketchwatch/kernels python -I -m consumers.cli.compile_kernels \
    && chmod -R a+rX /opt/sketchwatch

FROM base
RUN groupadd --gid 10001 sketchwatch \
    && useradd --no-log-init --uid 10001 --gid 10001 --no-create-home sketchwatch \
    && install -d -o 10001 -g 10001 /var/lib/sketchwatch
COPY --from=build /opt/sketchwatch /opt/sketchwatch
ENV NUMBA_CACHE_DIR=/tmp/kernels \
    SKETCHWATCH_HTTP_LISTEN=0.0.0.0:9464 \
    SKETCHWATCH_STATE_DIR=/var/lib/sketchwatch
USER 10001:10001
EXPOSE 9464
ENTRYPOINT ["/opt/sketchwatch/bin/entrypoint"]
CMD ["run"]
