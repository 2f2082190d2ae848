import { execFile, spawn } from 'node:child_process';
import { once } from 'node:events';
import { text } from 'node:stream/consumers';
import { promisify } from 'node:util';
import { expect, onTestFinished, test, vi } from 'vitest';
import { ask } from '../../support/loopback.js';

test('the example runs by one command, and every process shows an UPDATE from psql', async () => {
  const env = { ...process.env, DATABASE_URL: '' };
  const main = spawn(process.execPath, ['--import', 'tsx', 'examples/fastify-postgres/main.ts', '0'], { env });
  const exited = once(main, 'exit');
  onTestFinished(async () => void (main.kill() && (await exited)));
  const errors = text(main.stderr);
  const [advice] = await Promise.race([
    once(main.stdout, 'data'),
    errors.then((why) => Promise.reject(new Error(why))),
  ]);
  const [, port, url, update] = /curl http:\/\/127\.0\.0\.1:(\d+).*psql (\S+) -c "(.*)"/s.exec(advice);

  async function fromAll() {
    const replies = new Map();
    while (replies.size < 3) {
      const reply = JSON.parse((await ask({ port }, '/users/1')).text);
      replies.set(reply.worker, reply);
    }
    return [...replies.values()];
  }
  const allCache = (name) =>
    vi.waitFor(
      async () => expect(await fromAll()).toMatchObject(Array(3).fill({ user: { name }, cached: true })),
      30_000,
    );

  await allCache('first');
  await promisify(execFile)('psql', [url, '-c', update]);
  await allCache('first!');
  const put = { method: 'PUT', headers: { 'content-type': 'application/json' }, body: '{"name":"second"}' };
  expect((await fetch(`http://127.0.0.1:${port}/users/1`, put)).status).toBe(204);
  expect(await fromAll()).toMatchObject(Array(3).fill({ user: { name: 'second' } }));

  main.kill('SIGTERM');
  expect([await exited, await errors]).toEqual([[0, null], '']);
});
