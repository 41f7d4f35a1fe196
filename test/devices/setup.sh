#!/usr/bin/env bash
# Installs a software Vulkan driver, which Chromium brings, and a C compiler for stand-ins of CUDA's libraries.
set -euo pipefail
source "$(dirname "$0")/../support/apt.sh"

apt_install chromium libvulkan1 gcc libc6-dev
