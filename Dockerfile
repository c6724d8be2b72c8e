# docker build --tag ruinwatch .
# Both images must be of one Debian release: the binary uses its glibc, OpenSSL and zlib.
ARG BUILD_IMAGE=rust:1.95-slim-bookworm
ARG RUNTIME_IMAGE=debian:bookworm-slim

FROM ${BUILD_IMAGE} AS build
# Debian withdraws a version when it patches it, so pinned packages would break the build.
# hadolint ignore=DL3008
RUN apt-get update \
    && apt-get install --yes --no-install-recommends g++ libssl-dev make pkg-config zlib1g-dev \
    && rm -rf /var/lib/apt/lists/*
WORKDIR /src
COPY . .
RUN --mount=type=cache,target=/usr/local/cargo/registry \
    --mount=type=cache,target=/src/target \
    cargo build --locked --release --bin ruinwatch \
    && install --strip target/release/ruinwatch /ruinwatch

FROM ${RUNTIME_IMAGE} AS runtime
# hadolint ignore=DL3008
RUN apt-get update \
    && apt-get install --yes --no-install-recommends ca-certificates libssl3 zlib1g \
    && apt-get clean \
    && rm -rf /var/lib/apt/lists/* \
    && useradd --uid 10001 --user-group --no-create-home --shell /usr/sbin/nologin ruinwatch
COPY --from=build /ruinwatch /usr/local/bin/ruinwatch
LABEL org.opencontainers.image.title="ruinwatch" \
      org.opencontainers.image.description="Streaming ruin probability and capital monitor for lenders and insurers"
# A number, so that Kubernetes can tell that it is not root.
USER 10001:10001
ENV RUINWATCH_CONFIG=/etc/ruinwatch/config.toml \
    RUINWATCH_HTTP__LISTEN=0.0.0.0:9464
EXPOSE 9464
ENTRYPOINT ["ruinwatch"]
CMD ["run"]
