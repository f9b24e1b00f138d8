ARG BUILD_IMAGE=rust:1.95-slim-bookworm
ARG BASE_IMAGE=debian:bookworm-slim

FROM $BUILD_IMAGE AS build
WORKDIR /src
COPY . .
RUN cargo build --profile optimised --locked

FROM $BASE_IMAGE
RUN apt-get update \
    && apt-get install --yes --no-install-recommends ca-certificates curl \
    && rm -rf /var/lib/apt/lists/* \
    && useradd --uid 10001 --no-create-home --shell /usr/sbin/nologin esubd \
    && install --directory --owner esubd /data
COPY --from=build /src/target/optimised/esubd /usr/local/bin/esubd
USER 10001
WORKDIR /data
VOLUME /data
EXPOSE 8090
HEALTHCHECK --interval=10s --timeout=3s --start-period=5s \
    CMD curl --fail --silent --insecure "http${ESUB_TLS_CERT:+s}://127.0.0.1:${ESUB_PORT:-8090}/ready"
ENTRYPOINT ["esubd"]
