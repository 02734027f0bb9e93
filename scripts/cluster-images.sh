# shellcheck shell=bash
# Sourced by scripts/cluster: makes its images with buildah, and without a registry.

image_store=${XDG_CACHE_HOME:-$HOME/.cache}/weir/images
test_image=docker.io/library/weir:test
pause_image=localhost/pause:1
redis_image=docker.io/library/redis:7.2-alpine
base_image=localhost/bookworm:slim

# Its mounts are made in a namespace, so that none outlasts it.
builder() {
  BUILDAH_ISOLATION=chroot unshare --mount buildah --root "$image_store/root" --runroot "$image_store/run" --storage-driver overlay "$@"
}

# Takes an image's name, a folder or an archive of its files, and further lines of its Dockerfile.
build_from_scratch() {
  printf '%s\n' "FROM scratch" "ADD ${2##*/} /" "${@:3}" | builder build --quiet --tag "$1" --file - "${2%/*}" >/dev/null
}

# Stands in for debian:bookworm-slim, which is Debian's essential packages and apt, without their documents.
build_base() {
  builder inspect --type image $base_image &>/dev/null && return
  mkdir "$scratch/base"
  unshare --mount mmdebstrap --quiet --variant apt --dpkgopt force-unsafe-io \
    --dpkgopt='path-exclude /usr/share/'{doc,locale,man/man?}'/*' bookworm "$scratch/base/root.tar"
  build_from_scratch $base_image "$scratch/base/root.tar" "ENV PATH=/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin"
}

# Takes an image's name, the folder of a Dockerfile, and the binary that takes the place of that file's build stage.
build_weir() {
  mkdir -p "$scratch/stage" "$scratch/context"
  strip -o "$scratch/stage/weir" "$3"
  builder build --quiet --layers --tag "$1" --file "$2/Dockerfile" --build-context build="$scratch/stage" \
    --build-context debian:bookworm-slim=container-image://$base_image "$scratch/context" >/dev/null
}

# Takes an image's name, one of this machine's programs, and further lines of its Dockerfile.
build_program() {
  local program root=$scratch/$2/root
  program=$(type -P "$2")
  install -D "$program" "$root/usr/bin/$2"
  ldd "$program" | grep -o '/[^ ]*' | xargs cp --dereference --parents -t "$root"
  build_from_scratch "$1" "$root" "ENV PATH=/usr/bin" "${@:3}"
}

# Runs a command that has the store to itself, and a folder in `scratch`.
in_store() (
  umask 022
  mkdir -p "$image_store"
  exec 9>"$image_store/lock"
  flock 9
  scratch=$(mktemp -d)
  trap 'rm -rf --one-file-system "$scratch"' EXIT
  build_base
  "$@"
  builder rmi --prune >/dev/null
)

# The layers before the binary's are the same for any binary.
prepare() {
  in_store build_weir $test_image "${project:?}" "$(type -P true)"
}

# Takes weir's binary, and the folder that gets an archive of each image.
make_images() {
  in_store build_archives "$@"
}

build_archives() {
  local name names=("$pause_image" "$redis_image" "$test_image")
  build_program $pause_image sleep 'ENTRYPOINT ["sleep", "infinity"]' "USER 65535"
  build_program $redis_image redis-server
  build_weir $test_image "${project:?}" "$1"
  if [[ -n ${OLDER_WEIR:-} ]]; then
    names+=(docker.io/library/weir:older)
    build_weir "${names[-1]}" "$OLDER_SOURCE" "$OLDER_WEIR"
  fi
  mkdir -p "$2"
  for name in "${names[@]}"; do
    builder push --quiet "$name" "docker-archive:$2/${name//[:\/]/-}.tar:$name"
  done
}
