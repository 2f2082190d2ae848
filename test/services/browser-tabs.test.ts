import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { existsSync } from 'node:fs';
import { delimiter, join } from 'node:path';
import { chromium } from 'playwright-core';
import { expect, onTestFinished, test } from 'vitest';

async function launchChromium() {
  const candidates = process.env.PATH.split(delimiter).map((folder) => join(folder, 'chromium'));
  const executablePath = candidates.find((path) => existsSync(path));
  if (!executablePath) throw new Error('chromium is not on PATH.');
  // Playwright itself turns off background networking, component updates and sync.
  const browser = await chromium.launch({ executablePath, args: ['--disable-gpu', '--disable-quic'] });
  onTestFinished(() => browser.close());
  return browser.newContext();
}

test('two tabs share one cache, and one carries on when the other closes', async () => {
  const server = spawn(process.execPath, ['--import', 'tsx', 'examples/browser-tabs/serve.ts'], {
    stdio: ['ignore', 'pipe', 'inherit'],
  });
  onTestFinished(() => void server.kill());
  const [url] = await once(server.stdout, 'data');
  const profile = await launchChromium();
  const errors = [];
  profile.on('weberror', (event) => errors.push(event.error()));

  const shows = (tab, id, text) => expect.poll(() => tab.textContent(id), { timeout: 30_000 }).toBe(text);
  async function open() {
    const tab = await profile.newPage();
    await tab.goto(String(url).trim());
    await shows(tab, '#note', 'none');
    return tab;
  }
  async function save(tab, note) {
    await tab.fill('input', note);
    await tab.click('button');
  }

  const tabs = [await open(), await open()];
  for (const tab of tabs) await shows(tab, '#tabs', '2');
  for (const [n, note] of ['tea', '<b>coffee</b>', 'milk'].entries()) {
    await save(tabs[n % 2], note);
    for (const tab of tabs) await shows(tab, '#note', note);
  }

  const [first, second] = tabs;
  await first.close();
  await shows(second, '#tabs', '1');
  await save(second, 'water');
  await shows(second, '#note', 'water');
  await shows(second, '#problem', '');
  expect(errors).toEqual([]);
});
