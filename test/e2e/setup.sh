#!/usr/bin/env bash
# Installs what the end-to-end tests need: Chromium, and code-server, which is VS Code served to a browser.
set -euo pipefail

version=4.100.3 # VS Code 1.100, the oldest that the extension supports
home="${XDG_CACHE_HOME:-$HOME/.cache}/sparselens-test/code-server"
stamp="$version on Node $(node -p process.versions.modules)"

source "$(dirname "$0")/../support/apt.sh"
apt_install chromium ripgrep g++ make python3

[[ -f $home/installed && $(<"$home/installed") == "$stamp" ]] && exit 0

rm -rf "$home"
mkdir -p "$home"
cd "$home"
# Unpacked by hand, so that the package's own shrinkwrap applies.
tar xzf "$(npm pack --silent "code-server@$version")" --strip-components=1
rm code-server-*.tgz
for folder in . lib/vscode lib/vscode/extensions; do
  (cd "$folder" && npm install --omit=dev --ignore-scripts --no-audit --no-fund --loglevel=error)
done

# Native modules build against this Node's own headers, so nothing more is downloaded.
npm_config_nodedir=$(node -p 'path.resolve(process.execPath, "../..")')
export npm_config_nodedir JOBS=max
export npm_config_ignore_scripts=false # `npm run` passes our own .npmrc down.
npm_config_build_from_source=true npm rebuild argon2
cd lib/vscode
npm rebuild @vscode/spdlog native-watchdog
npm explore node-pty -- node-gyp rebuild --loglevel=error >/dev/null
mkdir -p node_modules/@vscode/ripgrep/bin
ln -sf "$(command -v rg)" node_modules/@vscode/ripgrep/bin/rg
ln -sfn node_modules node_modules.asar

echo "$stamp" >"$home/installed"
