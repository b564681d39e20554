# Sourced by the other scripts: makes .venv if it is missing and installs the pinned versions.
cd "$(dirname "${BASH_SOURCE[0]}")/.."

install_with() {
    local stamp=".venv/installed-$1"
    [ -d .venv ] || "${PYTHON:-python3}" -m venv .venv
    source .venv/bin/activate
    if ! cat pyproject.toml constraints.txt | cmp -s - "$stamp"; then
        echo "Installing iclq-gym[$1] into .venv" >&2
        python -m pip install --quiet --constraint constraints.txt --editable ".[$1]" >&2
        cat pyproject.toml constraints.txt > "$stamp"
    fi
}
