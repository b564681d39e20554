# Sourced by the other scripts: makes .venv if it is missing and installs the pinned versions.
# PYTHON chooses the interpreter, and TORCH_BUILD=cpu takes PyTorch without CUDA.
cd "$(dirname "${BASH_SOURCE[0]}")/.."

fail() {
    echo "error: $1" >&2
    exit 2
}

is_recent() { "$1" -c 'import sys; sys.exit(sys.version_info < (3, 11))' 2> /dev/null; }

# A venv whose making failed has no activate script, one that was moved or copied activates its old
# place, and one whose Python has gone cannot run.
venv_works() (
    source .venv/bin/activate && [ "${VIRTUAL_ENV:-}" -ef .venv ] && .venv/bin/python --version
) > /dev/null 2>&1

make_venv() {
    local python=${PYTHON:-python3}
    if [ -f .venv/bin/activate ] && venv_works; then
        is_recent .venv/bin/python && return
        fail "iclq-gym needs Python 3.11 or later, and .venv has $(.venv/bin/python --version 2>&1). Remove .venv"
    fi
    [ ! -d .venv/Scripts ] || fail ".venv was made for Windows. Remove it, or follow docs/install.md"
    command -v "$python" > /dev/null ||
        fail "$python was not found. Install Python 3.11 to 3.14, or name it as in PYTHON=python3.12"
    is_recent "$python" ||
        fail "iclq-gym needs Python 3.11 or later, and $python is $("$python" --version 2>&1). Name a newer one, as in PYTHON=python3.12"
    [ ! -d .venv ] || echo ".venv is broken or was moved, so it is made again." >&2
    if ! "$python" -m venv --clear .venv; then
        rm -rf .venv
        fail "$python could not make a venv. On Debian and Ubuntu, install the package python3-venv"
    fi
}

pins_failed() {
    fail "pip could not install the pinned versions for $(python --version 2>&1) on $(uname -sm). Its reason is above. They need Python 3.11 to 3.14, and have no wheels for Intel Macs. Remove .venv and name another Python, as in PYTHON=python3.12, or see docs/install.md for an install without pins"
}

installed_torch() { python -c 'import importlib.metadata as m; print(m.version("torch"))' 2> /dev/null; }

prepare_torch() {
    local pinned installed
    pinned=$(grep '^torch==' constraints.txt)
    installed=$(installed_torch) || true
    [ "torch==${installed%+*}" != "$pinned" ] || return 0
    # pip would replace an earlier CPU build with the CUDA one.
    if [ "${TORCH_BUILD:-}" = cpu ] || [[ $installed = *+cpu ]]; then
        echo "It takes PyTorch's CPU build, about 0.2 GB." >&2
        python -m pip install --no-deps --index-url https://download.pytorch.org/whl/cpu "$pinned" >&2 ||
            pins_failed
    elif [ "$(uname)" = Linux ]; then
        echo "On Linux, PyTorch's usual build adds about 3 GB of CUDA packages. The agents train on" >&2
        echo "the CPU, so to skip those, press Ctrl-C and run: TORCH_BUILD=cpu $0" >&2
    fi
}

install_with() {
    local stamp=".venv/installed-$1"
    case "${TORCH_BUILD:-cpu}" in cpu) ;; *) fail "TORCH_BUILD must be cpu, or not set" ;; esac
    make_venv
    source .venv/bin/activate
    if ! cat pyproject.toml constraints.txt | cmp -s - "$stamp"; then
        echo "Installing iclq-gym[$1] into .venv. This downloads up to 0.6 GB, not counting PyTorch." >&2
        python -c 'import pip' 2> /dev/null || python -m ensurepip >&2 ||
            fail ".venv has no pip. Remove .venv"
        prepare_torch
        python -m pip install --constraint constraints.txt --editable ".[$1]" >&2 || pins_failed
        cat pyproject.toml constraints.txt > "$stamp"
    fi
}
