// Package repositories for apt, pip and npm, each built into a folder by the tools that Debian ships.
import { execFileSync } from 'node:child_process';
import { createHash } from 'node:crypto';
import { mkdirSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { gzipSync } from 'node:zlib';
import { scratchFolder } from './scratch.js';

const hashOf = (algorithm, bytes, encoding) => createHash(algorithm).update(bytes).digest(encoding);

export function put(root, path, content) {
  mkdirSync(dirname(join(root, path)), { recursive: true });
  writeFileSync(join(root, path), content);
}

function debOf(version) {
  const folder = scratchFolder();
  const control = `Package: demo\nVersion: ${version}\nArchitecture: all\nMaintainer: Covey\nDescription: a test\n`;
  put(folder, 'demo/DEBIAN/control', control);
  put(folder, 'demo/usr/share/demo/version', version);
  execFileSync('dpkg-deb', ['--root-owner-group', '-Zgzip', '--build', 'demo', 'demo.deb'], { cwd: folder });
  return { control, bytes: readFileSync(join(folder, 'demo.deb')) };
}

/** Replaces the repository at `root` with one that has only this version of "demo". Returns the package's bytes. */
export function publishApt(root, layout: 'flat' | 'dists', version) {
  const { control, bytes } = debOf(version);
  const name = `demo_${version}_all.deb`;
  const [file, suite, index] =
    layout === 'flat'
      ? [`./${name}`, '.', 'Packages']
      : [`pool/main/d/demo/${name}`, 'dists/stable', 'main/binary-all/Packages'];
  const packages = `${control}Filename: ${file}\nSize: ${bytes.length}\nSHA256: ${hashOf('sha256', bytes, 'hex')}\n`;
  const indexes = Object.entries({ [index]: Buffer.from(packages), [`${index}.gz`]: gzipSync(packages) });
  const release = [
    ...(layout === 'flat' ? [] : ['Suite: stable', 'Components: main', 'Architectures: all']),
    `Date: ${new Date().toUTCString()}`,
    'SHA256:',
    ...indexes.map(([path, content]) => ` ${hashOf('sha256', content, 'hex')} ${content.length} ${path}`),
  ];
  rmSync(root, { recursive: true, force: true });
  put(root, file, bytes);
  for (const [path, content] of indexes) put(root, join(suite, path), content);
  put(root, join(suite, 'Release'), `${release.join('\n')}\n`);
  return bytes;
}

/** A PEP 503 index of "demo" at simple/. Version 2.0 is yanked (PEP 592), and the wheels lie beside the page. */
export function publishPypi(root) {
  const links = ['1.0', '2.0'].map((version) => {
    const folder = scratchFolder();
    const info = `demo-${version}.dist-info`;
    const name = `demo-${version}-py3-none-any.whl`;
    put(folder, 'demo.py', `VERSION = "${version}"\n`);
    put(folder, `${info}/METADATA`, `Metadata-Version: 2.1\nName: demo\nVersion: ${version}\n`);
    put(folder, `${info}/WHEEL`, 'Wheel-Version: 1.0\nRoot-Is-Purelib: true\nTag: py3-none-any\n');
    put(folder, `${info}/RECORD`, '');
    execFileSync('/usr/bin/python3', ['-m', 'zipfile', '-c', name, 'demo.py', info], { cwd: folder });
    const wheel = readFileSync(join(folder, name));
    put(root, `simple/demo/${name}`, wheel);
    const yanked = version === '2.0' ? ' data-yanked="broken"' : '';
    return `<a href="${name}#sha256=${hashOf('sha256', wheel, 'hex')}"${yanked}>${name}</a>`;
  });
  const page = (body) => `<!DOCTYPE html><html><body>${body}</body></html>`;
  put(root, 'simple/index.html', page('<a href="demo/">demo</a>'));
  put(root, 'simple/demo/index.html', page(links.join('\n')));
}

/** A static registry with "@acme/demo". Its tarball's URL names `registry`, which npm is told to replace with its own. */
export function publishNpm(root, registry) {
  const folder = scratchFolder();
  const manifest = { name: '@acme/demo', version: '1.0.0' };
  put(folder, 'package/package.json', JSON.stringify(manifest));
  put(folder, 'package/index.js', 'module.exports = 42;\n');
  const tarball = execFileSync('tar', ['-cz', 'package'], { cwd: folder });
  const dist = {
    tarball: `${registry}tarballs/demo-1.0.0.tgz`,
    integrity: `sha512-${hashOf('sha512', tarball, 'base64')}`,
  };
  const packument = {
    name: manifest.name,
    'dist-tags': { latest: '1.0.0' },
    versions: { '1.0.0': { ...manifest, dist } },
  };
  put(root, 'tarballs/demo-1.0.0.tgz', tarball);
  put(root, '@acme/demo', JSON.stringify(packument));
}
