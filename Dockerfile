FROM rust:1.95-bookworm AS build
WORKDIR /source
COPY . .
RUN cargo build --release --locked && mkdir /data

FROM debian:bookworm-slim
RUN apt-get update && apt-get install -y --no-install-recommends ca-certificates && rm -rf /var/lib/apt/lists/*
COPY --from=build /source/target/release/mmbridge /usr/local/bin/
COPY --from=build --chown=65532:65532 /data /var/lib/mmbridge
USER 65532:65532
WORKDIR /var/lib/mmbridge
VOLUME /var/lib/mmbridge
EXPOSE 8080 8081 2775
ENTRYPOINT ["mmbridge"]
CMD ["serve", "-c", "/etc/mmbridge/mmbridge.toml"]
