FROM rust:1.95-slim-bookworm AS build
# The build takes hls.js from npm.
RUN apt-get update && apt-get install -y --no-install-recommends npm && rm -rf /var/lib/apt/lists/*
WORKDIR /src
COPY . .
RUN --mount=type=cache,target=/usr/local/cargo/registry --mount=type=cache,target=/src/target \
    cargo build --release --locked && cp target/release/weir /weir

FROM debian:bookworm-slim
RUN apt-get update && apt-get install -y --no-install-recommends ca-certificates ffmpeg && rm -rf /var/lib/apt/lists/*
COPY --from=build /weir /usr/local/bin/weir
# A file, so that any variable wins over it. Off loopback, the node starts only once a secret is set.
RUN printf 'listen = ":8080"\nrtc.listen = ":8189"\nrtmp.listen = ":1935"\nsrt.listen = ":8890"\ndata_dir = "/var/lib/weir"\n' \
    > /etc/weir.toml \
    && install -d -o 65532 -g 65532 /var/lib/weir
VOLUME /var/lib/weir
ENV WEIR_CONFIG=/etc/weir.toml
USER 65532:65532
EXPOSE 1935 8080 8189 8189/udp 8554 8890/udp 9090
ENTRYPOINT ["weir"]
CMD ["serve"]
