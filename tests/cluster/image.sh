# shellcheck shell=bash
# From the Containerfile to a SIF with Debian's archive alone: no image registry, no Docker daemon.
# Sourced after install.sh.

MIRROR=${DEBIAN_MIRROR:-http://deb.debian.org/debian}
BUILDAH=(buildah --root "$CACHE/images" --runroot "$CACHE/images-run")
BASE_IMAGE=localhost/debian:13

make_base_image() {
    "${BUILDAH[@]}" inspect --type image "$BASE_IMAGE" &>/dev/null && return
    echo "Making a Debian 13 base image"
    local container
    mmdebstrap --quiet --variant=apt --include=ca-certificates trixie "$CACHE/base.tar" "$MIRROR"
    container=$("${BUILDAH[@]}" from scratch)
    "${BUILDAH[@]}" add --quiet "$container" "$CACHE/base.tar" /
    "${BUILDAH[@]}" config --env PATH=/usr/sbin:/usr/bin:/sbin:/bin "$container"
    "${BUILDAH[@]}" commit --quiet --rm "$container" "$BASE_IMAGE"
    mkdir -p "$CACHE/libc"
    tar -xf "$CACHE/base.tar" -C "$CACHE/libc" --strip-components 3 --wildcards './usr/lib/*-linux-gnu/*'
    rm "$CACHE/base.tar"
}

# Debian has Apptainer in sid only. It is unpacked into the cache and linked to the base image's
# C library; the system's packages and source lists stay as they are.
unpack_apptainer() {
    local home=$CACHE/apptainer sid=$CACHE/sid program
    [[ -e $home/usr/lib/var ]] && return
    echo "Unpacking Apptainer"
    rm -rf "$home" "$sid"
    mkdir -p "$sid/lists/partial"
    echo "deb [signed-by=/usr/share/keyrings/debian-archive-keyring.gpg] $MIRROR sid main" >"$sid/list"
    local apt=(apt-get -qq -o "Dir::Etc::SourceList=$sid/list" -o Dir::Etc::SourceParts=-
        -o "Dir::State::Lists=$sid/lists" -o "Dir::Cache=$sid/cache" -o APT::Sandbox::User=root)
    (cd "$sid" && "${apt[@]}" update && "${apt[@]}" download apptainer)
    dpkg -x "$sid"/apptainer_*.deb "$home"
    rm -rf "$sid"
    for program in "$home/usr/bin/apptainer" "$home"/usr/lib/*/apptainer/bin/starter; do
        patchelf --set-interpreter "$CACHE"/libc/*/ld-linux-*.so.? --force-rpath \
            --set-rpath "$(echo "$CACHE"/libc/*-linux-gnu)" "$program"
    done
    ln -s ../etc ../var "$home/usr/"
    ln -s ../../etc ../../var "$home/usr/lib/"
}

# Build the Containerfile of the current folder into the SIF $1.
build_sif() {
    local bundle=/etc/ssl/certs/ca-certificates.crt
    echo "Building the image"
    mkdir -p "$CACHE/pip"
    printf '[global]\ncert = /run/host-ca.crt\n' >"$CACHE/pip/pip.conf"
    # pip inside trusts what the host trusts, which matters behind a proxy.
    "${BUILDAH[@]}" bud --quiet --layers --isolation chroot --pull-never --tag mpiapp \
        --build-arg "BASE=$BASE_IMAGE" --volume "$CACHE/pip:/root/.config/pip:ro" \
        --volume "$bundle:/run/host-ca.crt:ro" .
    "${BUILDAH[@]}" push --quiet --disable-compression mpiapp "oci-archive:$1.tar"
    # Left uncompressed, which saves minutes.
    apptainer --quiet build --disable-cache --force --mksquashfs-args "-noD -noF" \
        "$1" "oci-archive:$1.tar"
    rm "$1.tar"
}
