# shellcheck shell=bash
# Sourced by the scripts that need an older version of weir.

# Builds a commit of this repository, and exports OLDER_SOURCE and OLDER_WEIR. A second call finds the build done.
# With `debug` after the commit, the build is not optimized.
build_older() {
  local commit kind=${2:-release}
  commit=$(git rev-parse --verify --quiet "$1^{commit}") || give_up "$1 is no commit of this repository"
  export OLDER_SOURCE="$PWD/target/older/$commit"
  export OLDER_WEIR="$OLDER_SOURCE/target/$kind/weir"
  mkdir -p "$OLDER_SOURCE"
  git archive "$commit" | tar -x -C "$OLDER_SOURCE"
  cargo build --profile "${kind/debug/dev}" --locked --manifest-path "$OLDER_SOURCE/Cargo.toml" --target-dir "$OLDER_SOURCE/target"
}
