# shellcheck shell=bash
# Sourced by the scripts that need an older version of weir.

# Builds a commit of this repository, and exports OLDER_SOURCE and OLDER_WEIR. A second call finds the build done.
build_older() {
  local commit
  commit=$(git rev-parse --verify --quiet "$1^{commit}") || give_up "$1 is no commit of this repository"
  export OLDER_SOURCE="$PWD/target/older/$commit"
  export OLDER_WEIR="$OLDER_SOURCE/target/release/weir"
  mkdir -p "$OLDER_SOURCE"
  git archive "$commit" | tar -x -C "$OLDER_SOURCE"
  cargo build --release --locked --manifest-path "$OLDER_SOURCE/Cargo.toml" --target-dir "$OLDER_SOURCE/target"
}
