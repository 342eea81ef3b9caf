#!/usr/bin/env bash
# Installs those of the named Debian packages that are missing, or says what to install.
# With no names: a compiler for the forms, and the libraries of gmsh and of off-screen PyVista.
set -euo pipefail
[ $# -gt 0 ] || set -- gcc libc6-dev libegl1 libgl1 libgl1-mesa-dri libglu1-mesa libgomp1 \
  libxcursor1 libxft2 libxinerama1

if ! command -v dpkg-query >/dev/null; then
  echo "This is not Debian or Ubuntu. Make sure that you have the equivalents of: $*" >&2
  exit 0
fi
missing=()
for package in "$@"; do
  [[ $(dpkg-query -W -f='${db:Status-Status}' "$package" 2>/dev/null) == installed* ]] ||
    missing+=("$package")
done
[ ${#missing[@]} -gt 0 ] || exit 0
if [ "$(id -u)" -ne 0 ]; then
  echo "System packages are missing. Run this, then try again:" >&2
  echo "  sudo apt-get install ${missing[*]}" >&2
  exit 1
fi
apt-get update -qq
DEBIAN_FRONTEND=noninteractive apt-get install -qq -y --no-install-recommends "${missing[@]}"
