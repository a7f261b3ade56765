# Publishes a release when a version tag is pushed. docs/releasing.md has the settings it needs.
name: release

"on":
  push:
    tags: ["v[0-9]*"]

permissions: {}

concurrency: release-${{ github.ref }}

defaults:
  run:
    shell: bash

env:
  IMAGE: ${{ vars.IMAGE_REGISTRY }}/${{ vars.IMAGE_NAME || 'memquorum' }}

jobs:
  check:
    runs-on: ubuntu-24.04
    timeout-minutes: 5
    permissions:
      contents: read
    steps:
      - uses: actions/checkout@v4
        with:
          persist-credentials: false
      - name: Check that the tag is the crate's version
        run: |
          version=$(sed -n '0,/^version = /s/^version = "\(.*\)"$/\1/p' Cargo.toml)
          if [[ $GITHUB_REF_NAME != "v$version" ]]; then
            echo "::error::The tag is $GITHUB_REF_NAME, but Cargo.toml has version $version."
            exit 1
          fi
      - name: Check that a registry is set
        if: vars.IMAGE_REGISTRY == '' || vars.REGISTRY_USERNAME == ''
        run: |
          echo "::error::Set the repository variables IMAGE_REGISTRY and REGISTRY_USERNAME."
          exit 1

  package:
    needs: check
    strategy:
      matrix:
        include:
          - {arch: amd64, runner: ubuntu-24.04}
          - {arch: arm64, runner: ubuntu-24.04-arm}
    runs-on: ${{ matrix.runner }}
    timeout-minutes: 60
    permissions:
      contents: read
    steps:
      - uses: actions/checkout@v4
        with:
          persist-credentials: false
      # The runner's own glibc is too new for Debian 12.
      - name: Build and lint on Debian 12
        run: |
          docker run --rm --volume "$PWD:/src" --workdir /src rust:1.95-bookworm bash -ec '
            git config --global --add safe.directory /src
            scripts/test-package build'
      - name: Install, upgrade and remove
        run: scripts/test-package install
      - uses: actions/upload-artifact@v4
        with:
          name: package-${{ matrix.arch }}
          path: target/dist/memquorum*
          if-no-files-found: error

  image:
    needs: package
    strategy:
      matrix:
        include:
          - {arch: amd64, runner: ubuntu-24.04}
          - {arch: arm64, runner: ubuntu-24.04-arm}
    runs-on: ${{ matrix.runner }}
    timeout-minutes: 60
    permissions:
      contents: read
    env:
      ARCH: ${{ matrix.arch }}
    steps:
      - uses: actions/checkout@v4
        with:
          persist-credentials: false
      - name: Build the image, and run it
        run: |
          docker build --tag memquorum .
          [[ $(docker run --rm memquorum --version) == "memquorum ${GITHUB_REF_NAME#v}" ]]
      - uses: docker/login-action@v3
        with:
          registry: ${{ vars.IMAGE_REGISTRY }}
          username: ${{ vars.REGISTRY_USERNAME }}
          password: ${{ secrets.REGISTRY_PASSWORD }}
      - name: Push it
        run: |
          docker tag memquorum "$IMAGE:${GITHUB_REF_NAME#v}-$ARCH"
          docker push "$IMAGE:${GITHUB_REF_NAME#v}-$ARCH"

  manifest:
    needs: image
    runs-on: ubuntu-24.04
    timeout-minutes: 10
    steps:
      - uses: docker/login-action@v3
        with:
          registry: ${{ vars.IMAGE_REGISTRY }}
          username: ${{ vars.REGISTRY_USERNAME }}
          password: ${{ secrets.REGISTRY_PASSWORD }}
      - name: Give both architectures one tag
        run: |
          tag=$IMAGE:${GITHUB_REF_NAME#v}
          docker buildx imagetools create --tag "$tag" "$tag-amd64" "$tag-arm64"

  release:
    needs: manifest
    runs-on: ubuntu-24.04
    timeout-minutes: 10
    permissions:
      contents: write
    steps:
      - uses: actions/download-artifact@v4
        with:
          pattern: package-*
          merge-multiple: true
      - name: Publish the files and their checksums
        env:
          GH_TOKEN: ${{ github.token }}
          GH_REPO: ${{ github.repository }}
        run: |
          sha256sum memquorum* >SHA256SUMS
          flags=(--verify-tag --generate-notes --notes "Image: \`$IMAGE:${GITHUB_REF_NAME#v}\`")
          if [[ $GITHUB_REF_NAME == *-* ]]; then flags+=(--prerelease); fi
          gh release create "$GITHUB_REF_NAME" "${flags[@]}" memquorum* SHA256SUMS
