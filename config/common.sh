# shellcheck shell=bash
# Shared by the scripts that provide a stack: the cache, packages and progress.

RPIPE_CACHE=${RPIPE_CACHE:-${XDG_CACHE_HOME:-$HOME/.cache}/rpipe}

# What the test hosts of tests/cluster.py run.
# shellcheck disable=SC2034 # for the scripts that source this one
TEST_HOST_PACKAGES=(iproute2 openssh-client openssh-server munge slurmctld slurmd slurm-client)

say() { printf 'rpipe: %s\n' "$*" >&2; }

die() {
  say "$*"
  exit 1
}

as_root() {
  if [ "$(id -u)" = 0 ]; then
    "$@"
  elif command -v sudo >/dev/null; then
    sudo "$@"
  else
    die "this needs root: $*"
  fi
}

# step TITLE COMMAND...: runs a long command with its output in a log, and a dot every five seconds.
step() {
  local title=$1 log ticker status=0 start=$SECONDS
  shift
  mkdir -p "$RPIPE_CACHE"
  log=$(mktemp "$RPIPE_CACHE/log.XXXXXX")
  printf 'rpipe: %s ' "$title" >&2
  (while sleep 5 >/dev/null 2>&1 && kill -0 $$ 2>/dev/null; do printf . >&2; done) 9>&- &
  ticker=$!
  "$@" >"$log" 2>&1 || status=$?
  kill "$ticker" 2>/dev/null || true
  if [ "$status" != 0 ]; then
    echo " failed" >&2
    tail -n 30 "$log" >&2
    die "the whole log is in $log"
  fi
  echo " $((SECONDS - start)) s" >&2
  rm -f "$log"
}

install_packages() {
  local package missing=()
  command -v dpkg-query >/dev/null || die "this is not a Debian system: install PETSc yourself and set PETSC_DIR"
  for package; do
    dpkg-query -W -f '${Status}\n' "$package" 2>/dev/null | grep -q 'ok installed' || missing+=("$package")
  done
  [ ${#missing[@]} != 0 ] || return 0
  say "about to install Debian's ${missing[*]}"
  as_root true # asks for a password now, not under the dots
  step "updating the package lists" as_root apt-get update
  step "installing" as_root env DEBIAN_FRONTEND=noninteractive \
    apt-get -o DPkg::Lock::Timeout=600 install -y --no-install-recommends "${missing[@]}"
}

# Prints "URI SUITE" of the main archive that this machine already uses.
debian_archive() {
  local codename
  # shellcheck source=/dev/null
  codename=$(. /etc/os-release && echo "$VERSION_CODENAME")
  # shellcheck disable=SC2016 # apt expands these
  apt-get indextargets --format '$(REPO_URI) $(RELEASE)' | grep -m1 " $codename\$"
}

need_package_lists() {
  debian_archive >/dev/null || step "updating the package lists" as_root apt-get update
}

# Keeps two builds from providing the same stack at once.
lock_stack() {
  mkdir -p "$RPIPE_CACHE"
  exec 9>"$RPIPE_CACHE/$1.lock"
  flock 9
}
