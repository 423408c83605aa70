#!/bin/sh
# Installs dli into venv/ beside this file. Needs Python 3.11 to 3.14; PYTHON names another.
# Arguments go to pip, such as the packages that a Python problem imports.
set -e
here=$(cd "$(dirname "$0")" && pwd)
python=${PYTHON:-python3}
version() { "$1" -c 'import sys; print("%d.%d" % sys.version_info[:2])'; }

found=$(version "$python") || found="not there"
case $found in
# The pinned packages have no wheels for later ones.
3.1[1-4]) ;;
*)
    echo "error: dli needs Python 3.11 to 3.14, and $python is $found;" \
        "name another, as in PYTHON=python3.12 $0" >&2
    exit 2
    ;;
esac
# Without --clear, an environment keeps the Python that first made it.
clear=
[ "$(version "$here/venv/bin/python" 2>/dev/null)" = "$found" ] || clear=--clear
"$python" -m venv ${clear:+"$clear"} "$here/venv"
"$here/venv/bin/pip" install --constraint "$here/source/constraints.txt" "$here/source" \
    --requirement "$here/requirements.txt" "$@"
