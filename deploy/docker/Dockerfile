# From the root of the repository: docker build -f deploy/docker/Dockerfile -t disco .
FROM rust:1.95-bookworm AS build
WORKDIR /source
COPY . .
RUN cargo install --locked --path cli --root /built

FROM debian:bookworm-slim
RUN apt-get update \
    && apt-get install --yes --no-install-recommends ca-certificates openssl \
    && rm -rf /var/lib/apt/lists/* \
    && groupadd --gid 7400 disco \
    && useradd --uid 7400 --gid disco --no-create-home --shell /usr/sbin/nologin disco \
    && install -d -m 750 -o disco -g disco /mnt/disco /var/cache/disco /etc/disco
COPY deploy/make-secrets deploy/checks.sh /usr/local/share/disco/
COPY --from=build /built/bin/disco /usr/local/bin/disco
USER 7400:7400
ENV DISCO_SHARED=/mnt/disco DISCO_LOCAL=/var/cache/disco DISCO_LISTEN=0.0.0.0:7400
VOLUME /var/cache/disco
EXPOSE 7400
ENTRYPOINT ["disco"]
CMD ["serve"]
