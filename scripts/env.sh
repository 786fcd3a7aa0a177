# Sourced by the other scripts, with $root set to the checkout. Brings $root/.venv up to date.
#   PYTHON   the interpreter that a new environment is made from (default: python3)
#   $extras  the optional dependencies to install (default: test)

venv=$root/.venv
extras=${extras:-test}

fail() {
    echo "$0: $1" >&2
    exit 1
}

if [ ! -x "$venv/bin/pip" ]; then
    python=${PYTHON:-python3}
    version=$("$python" -V 2>&1) ||
        fail "cannot run $python. Install Python 3.11 or later, or set PYTHON to its path."
    "$python" -c 'import sys; sys.exit(sys.version_info < (3, 11))' ||
        fail "SofaDB needs Python 3.11 or later, but $python is $version. Set PYTHON to a newer one."
    echo "Creating $venv with $version" >&2
    "$python" -m venv "$venv" >&2 ||
        fail "cannot create $venv. On Debian and Ubuntu, install python3-venv."
fi

# The stamp is a copy of the pyproject.toml that was installed; file times change on every checkout.
stamp=$venv/installed-$extras.toml
if ! cmp -s "$root/pyproject.toml" "$stamp"; then
    echo "Installing dependencies" >&2
    "$venv/bin/python" -m pip install --quiet --disable-pip-version-check -e "${root}[$extras]" >&2 ||
        fail "cannot install the dependencies; pip's reason is above."
    cp "$root/pyproject.toml" "$stamp"
fi
