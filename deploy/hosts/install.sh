#!/bin/sh
# Installs dli into venv/ beside this file. Needs Python 3.11 or later; PYTHON names another.
# Arguments go to pip, such as the packages that a Python problem imports.
set -e
here=$(cd "$(dirname "$0")" && pwd)
"${PYTHON:-python3}" -m venv "$here/venv"
"$here/venv/bin/pip" install --constraint "$here/source/constraints.txt" "$here/source" "$@"
