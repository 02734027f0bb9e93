# shellcheck shell=bash
# Sourced by the other scripts: installs the programs that they need, and puts them on PATH.

conda_prefix="${XDG_CACHE_HOME:-$HOME/.cache}/weir/tools"
PATH="$PATH:$conda_prefix/bin:/usr/sbin"

# Takes program:package pairs, and prints the packages whose program is missing.
missing() {
  for pair in "$@"; do
    command -v "${pair%:*}" >/dev/null || echo "${pair#*:}"
  done
}

give_up() {
  echo "$1" >&2
  exit 1
}

read -r -d '' -a packages < <(missing cc:gcc redis-server:redis-server ffmpeg:ffmpeg chromium:chromium node:nodejs \
  npm:npm python3:python3 script:bsdutils ip:iproute2 nft:nftables turnserver:coturn shellcheck:shellcheck luacheck:lua-check) || true
gst-inspect-1.0 --exists avenc_aac 2>/dev/null && gst-inspect-1.0 --exists x264enc && gst-inspect-1.0 --exists rtmp2sink ||
  packages+=(gstreamer1.0-{tools,libav,plugins-{base,good,bad,ugly}})
if ((${#packages[@]})); then
  command -v apt-get >/dev/null || give_up "Install these with your package manager, then run this again: ${packages[*]}"
  as_root=(env DEBIAN_FRONTEND=noninteractive)
  ((EUID == 0)) || as_root=(sudo "${as_root[@]}")
  "${as_root[@]}" apt-get update -qq
  "${as_root[@]}" apt-get install -y -qq --no-install-recommends "${packages[@]}"
fi

# The second ffmpeg is for Enhanced RTMP, which a system's own may be too old for.
read -r -d '' -a packages < <(missing helm:kubernetes-helm kube-apiserver:kubernetes-server kubectl:kubernetes-client \
  etcd:etcd valkey-server:valkey-server weed:seaweedfs "$conda_prefix/bin/ffmpeg:ffmpeg>=7.1") || true
if ((${#packages[@]})); then
  conda=$(command -v micromamba || command -v mamba || command -v conda) ||
    give_up "Install micromamba, mamba or conda, or put these on PATH: ${packages[*]}"
  action=create
  [[ -d "$conda_prefix/conda-meta" ]] && action=install
  "$conda" "$action" --yes --quiet --prefix "$conda_prefix" --channel conda-forge "${packages[@]}"
fi

if [[ ! web/node_modules/.package-lock.json -nt web/package-lock.json ]]; then
  npm --prefix web ci --no-audit --no-fund
fi
