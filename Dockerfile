# The runtime image needs a glibc no older than the build image's, libgcc and root certificates.
ARG BUILD_IMAGE=rust:1.95-bookworm
ARG RUNTIME_IMAGE=gcr.io/distroless/cc-debian12

FROM ${BUILD_IMAGE} AS build
WORKDIR /src
COPY . .
RUN cargo build --release --locked --bin memquorum \
    && install --strip "${CARGO_TARGET_DIR:-target}/release/memquorum" /memquorum

FROM ${RUNTIME_IMAGE}
COPY --from=build /memquorum /usr/local/bin/memquorum
USER 65532:65532
EXPOSE 11211 11280
HEALTHCHECK --interval=10s --timeout=5s --start-period=10s \
    CMD ["/usr/local/bin/memquorum", "status", "--check"]
ENTRYPOINT ["/usr/local/bin/memquorum"]
CMD ["--listen", "0.0.0.0:11211", "--admin-listen", "0.0.0.0:11280"]
