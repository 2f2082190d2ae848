import { webdavOrigin } from 'covey-cache/http';
import { describe, expect, test } from 'vitest';
import { webServer } from '../../support/loopback.js';

const file = (response, body, headers = {}) =>
  response.writeHead(200, { 'content-length': body.length, etag: '"1"', ...headers }).end(body);

describe('WebDAV on other servers', () => {
  /** A share with one name, /f. It has no locks unless `locks`, and then they make empty files as RFC 4918 says. */
  async function share({ locks = false, afterPut = () => {}, putStatus = 204 }) {
    const state = { body: undefined, etag: 0 };
    const store = (body) => Object.assign(state, { body, etag: state.etag + 1 });
    const entry = (href, properties) =>
      `<multistatus xmlns="DAV:"><response><href>${href}</href><propstat><prop>${properties}</prop></propstat></response></multistatus>`;
    const url = await webServer(async (request, response) => {
      const { method, headers } = request;
      const body = `${Buffer.concat(await request.toArray())}`;
      const etag = `"${state.etag}"`;
      const end = (status, text) => response.writeHead(status).end(text);
      if (request.url === '/') return end(207, entry('/', '<resourcetype><collection/></resourcetype>'));
      if (headers['if-none-match'] && state.body !== undefined) return end(412);
      if (method === 'LOCK' && !locks) return end(405);
      if (method === 'LOCK') return store('') && response.writeHead(201, { 'lock-token': '<urn:t>' }).end();
      if (method === 'DELETE') return store(undefined) && end(204);
      if (method === 'PUT') {
        if (putStatus === 204) store(body);
        afterPut(store);
        return end(putStatus);
      }
      if (state.body === undefined) return end(404);
      if (method !== 'PROPFIND') return file(response, state.body, { etag });
      end(
        207,
        entry(
          '/f',
          `<getetag>&quot;${state.etag}&quot;</getetag><getcontentlength>${state.body.length}</getcontentlength>`,
        ),
      );
    });
    return { state, origin: webdavOrigin(url) };
  }

  test.each([true, false])('a file is created where locks is %s', async (locks) => {
    const { origin } = await share({ locks });
    const written = await origin.write('/f', Buffer.from('mine'), { ifVersion: null });
    expect(await origin.stat('/f')).toEqual({ ...written, size: 4 });
  });

  test('a failed write does not leave the empty file that its lock made', async () => {
    const { origin } = await share({ locks: true, putStatus: 507 });
    await expect(origin.write('/f', Buffer.from('mine'), { ifVersion: null })).rejects.toThrow(/Insufficient Storage/);
    expect(await origin.stat('/f')).toBeUndefined();
  });

  test("a write never reports the version of someone's later edit", async () => {
    const { origin, state } = await share({ afterPut: (store) => store('your') });
    const { version } = await origin.write('/f', Buffer.from('mine'), { ifVersion: null });
    await expect(origin.remove('/f', { ifVersion: version })).rejects.toMatchObject({ code: 'CONFLICT' });
    expect(state.body).toBe('your');
  });
});
