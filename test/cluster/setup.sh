#!/usr/bin/env bash
# Installs Slurm, and the tools with which the tests run it in a network namespace of its own.
set -euo pipefail
source "$(dirname "$0")/../support/apt.sh"

apt_install slurmctld slurmd slurm-client munge iproute2 util-linux hostname
