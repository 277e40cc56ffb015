# shellcheck shell=sh disable=SC2034
# Sets the paths of the system tests' programs. The scripts in this folder source this file from the
# project's root.
tools="${CARGO_TARGET_DIR:-$PWD/target}/system-tools"
# shellcheck source=/dev/null
host_suite=$(. /etc/os-release && echo "$VERSION_CODENAME")
suite=${SYSTEM_TEST_SUITE:-$host_suite}
root="$tools/root-$suite"
PATH="$tools/bin:$PATH:/usr/sbin:/sbin"
