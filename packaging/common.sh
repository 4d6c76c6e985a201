# Shared by the scripts that build what is in dist/. They keep their tools and unfinished work in build/dist.
set -euo pipefail
umask 022

project=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)
dist=$project/dist
work=$project/build/dist
version=$(sed -n 's/^__version__ = "\(.*\)"/\1/p' "$project/secondaryd/__init__.py")
SOURCE_DATE_EPOCH=${SOURCE_DATE_EPOCH:-$(git -C "$project" log -1 --format=%ct 2>/dev/null || date +%s)}
export SOURCE_DATE_EPOCH PIP_DISABLE_PIP_VERSION_CHECK=1 PIP_ROOT_USER_ACTION=ignore
unset PYTHONPATH
mkdir -p "$dist" "$work"

fail() {
    echo "$0: $*" >&2
    exit 1
}

# Runs a command, and shows its output only if it fails.
quietly() {
    local output
    output=$("$@" 2>&1) || fail "failed: $*"$'\n'"$output"
}

# Prints the folder of a tool, which is installed first if need be.
tool() {
    "$project/packaging/tool" "$1"
}
