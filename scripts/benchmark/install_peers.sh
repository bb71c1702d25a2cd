#!/bin/sh
# Installs the peers of race.py into the active Python environment, on Debian or Ubuntu. PRIMME compiles for minutes.
set -eu
[ "$(id -u)" = 0 ] && sudo= || sudo=sudo
$sudo apt-get update -qq
$sudo apt-get install -y -qq build-essential libopenblas-dev liblapack-dev libsuitesparse-dev
python -m pip install -q pyamg ilupp pypardiso "scikit-sparse==0.4.16" primme
