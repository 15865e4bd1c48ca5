# shellcheck shell=bash
# Shared by the stacks that live in a Debian tree of their own. Each sets $tree first. They need root, for debootstrap and chroot.
# shellcheck source=config/common.sh
. "$(dirname "${BASH_SOURCE[0]}")/common.sh"
: "${tree:?}"
tree=$RPIPE_CACHE/$tree

# What the build and the tests need in any tree.
TOOL_PACKAGES=(gcc make pkg-config zlib1g-dev python3 procps)

# bootstrap SUITE SCRIPT
bootstrap() {
  local mirror
  read -r mirror _ < <(debian_archive)
  as_root debootstrap --variant=minbase "$1" "$tree" "$mirror" "/usr/share/debootstrap/scripts/$2" &&
    { apt-config dump | { grep '^Acquire::.*Proxy' || true; } | as_root tee "$tree/etc/apt/apt.conf.d/proxy"; }
}

# make_tree SUITE SCRIPT INSTALLER PACKAGE...: makes the tree once, and calls the installer whenever the packages have changed.
make_tree() {
  local wanted=("${TOOL_PACKAGES[@]}" "${@:4}")
  lock_stack "$(basename "$tree")"
  if [ ! -e "$tree/complete" ]; then
    install_packages debootstrap debian-archive-keyring
    say "making a tree of Debian $1 in $tree; this happens once and takes some minutes"
    need_package_lists
    as_root rm -rf --one-file-system "$tree"
    step "installing the base system" bootstrap "$1" "$2"
    as_root touch "$tree/complete"
  fi
  if [ "$(<"$tree/complete")" != "${wanted[*]}" ]; then
    printf '#!/bin/sh\nexit 101\n' | as_root tee "$tree/usr/sbin/policy-rc.d" >/dev/null # start no service
    as_root chmod +x "$tree/usr/sbin/policy-rc.d"
    step "installing PETSc and MPI there" "$3" "${wanted[@]}"
    echo "${wanted[*]}" | as_root tee "$tree/complete" >/dev/null
  fi
  exec 9>&-
}

apt_in_tree() { as_root env DEBIAN_FRONTEND=noninteractive chroot "$tree" apt-get -y --no-install-recommends "$@"; }

# run_in_tree PETSC_DIR COMMAND...: the mounts live in a private namespace, so none outlasts the command.
run_in_tree() {
  [ $# -gt 1 ] || return 0
  # shellcheck disable=SC2016 # the inner shell expands these
  as_root unshare --mount --propagation private bash -ec '
    tree=$1 data=$2 also=$3 petsc=$4
    shift 4
    mount --bind "$tree" "$tree" # test hosts need a root that is a mount point
    for directory in /proc /sys /dev "$PWD" "$data" "$also"; do
      [ -d "$directory" ] || continue
      mkdir -p "$tree$directory"
      mount --rbind "$directory" "$tree$directory"
    done
    exec chroot "$tree" env -i -C "$PWD" PATH=/usr/sbin:/usr/bin HOME=/root LANG=C.UTF-8 CI="${CI:-}" \
      RPIPE_DATA="$data" PETSC_DIR="$petsc" "$@"' - "$tree" "$(realpath -m "${RPIPE_DATA:-../shared}")" "${also_mounted:-}" "$@"
}
