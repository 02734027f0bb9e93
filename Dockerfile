FROM rust:1.95-slim-bookworm AS build
WORKDIR /src
COPY . .
RUN --mount=type=cache,target=/usr/local/cargo/registry --mount=type=cache,target=/src/target \
    cargo build --release --locked && cp target/release/weir /weir

FROM debian:bookworm-slim
RUN apt-get update && apt-get install -y --no-install-recommends ca-certificates && rm -rf /var/lib/apt/lists/*
COPY --from=build /weir /usr/local/bin/weir
USER 65532:65532
# Off loopback, the node starts only once WEIR_SECRET or PUSH_SECRET is set.
ENV WEIR_LISTEN=:8080 WEIR_RTC_LISTEN=:8189
EXPOSE 8080 8189/udp 9090
ENTRYPOINT ["weir"]
CMD ["serve"]
