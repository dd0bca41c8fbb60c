#!/bin/sh
# Makes a token and TLS certificates in a new folder. Usage: make-secrets.sh [FOLDER [SERVER'S DNS NAME]]
# The service and the cluster get an authority each, since any certificate of the cluster's can run code on it.
set -eu
folder=${1:-$(dirname "$0")/secrets}
name=${2:-localhost}

mkdir -m 700 "$folder"
cd "$folder"

issue() { # authority, holder, DNS name
    key="-newkey ec -pkeyopt ec_paramgen_curve:prime256v1 -nodes -days 825"
    # shellcheck disable=SC2086
    openssl req -x509 $key -subj "/CN=Leeway $2 authority" -keyout authority.key -out "$1.pem" \
        -addext "keyUsage=critical,keyCertSign" 2>/dev/null
    # shellcheck disable=SC2086
    openssl req -x509 $key -subj "/CN=$3" -keyout "$2.key" -out "$2.pem" -CA "$1.pem" -CAkey authority.key \
        -addext "basicConstraints=critical,CA:FALSE" -addext "extendedKeyUsage=serverAuth,clientAuth" \
        -addext "subjectAltName=DNS:$3,DNS:localhost,IP:127.0.0.1" 2>/dev/null
    rm authority.key
}

issue ca service "$name"
issue cluster-ca cluster scheduler
openssl rand -hex 32 >token
# The containers' user must read them. On the host, the folder keeps others out.
chmod 644 ./*
echo "Wrote $folder. Give clients ca.pem and token."
