# shellcheck shell=sh disable=SC2034
# Says where the system tests' programs are. The scripts beside it read it from the project's root.
tools="${CARGO_TARGET_DIR:-$PWD/target}/system-tools"
# shellcheck source=/dev/null
host_suite=$(. /etc/os-release && echo "$VERSION_CODENAME")
suite=${SYSTEM_TEST_SUITE:-$host_suite}
root="$tools/root-$suite"
PATH="$tools/bin:$PATH:/usr/sbin:/sbin"
