/** The same traffic in each format that `covey replay` reads without being told. */
export const TRAFFIC = [
  ['GET', '/users/1'],
  ['GET', '/café'],
  ['PUT', '/users/1'],
  ['GET', '/search?q=1'],
  ['DELETE', '/users/2'],
  ['GET', '/users/1'],
  ['GET', '/users/3'],
];

const log = (line, head = []) =>
  `${[...head, ...TRAFFIC.flatMap(([method, url], i) => line(method, url, i))].join('\n')}\n`;
const json = JSON.stringify;
const pino = (i, fields) => json({ level: 30, time: 1773150910000 + i, pid: 7, ...fields });
const caddy = (method, uri, logger) => ({ level: 'info', logger, request: { method, host: 'shop.test', uri } });
const stemAndQuery = (url) => [...url.split('?'), '-'].slice(0, 2);

export const LOGS = {
  combined: log((method, url) => `::1 - - [10/Mar/2026:13:55:10 +0000] "${method} ${url} HTTP/1.1" 200 5 "-" "a, b"`),
  'morgan-tiny': log((method, url, i) => `${method} ${url} 200 512 - ${i}.234 ms`),
  'morgan-dev': log((method, url, i) => `\x1b[0m${method} ${url} \x1b[32m200\x1b[0m ${i}.234 ms - 512\x1b[0m`),
  'morgan-short': log((method, url, i) => `::1 - ${method} ${url} HTTP/1.1 200 512 - ${i}.234 ms`),
  koa: log((method, url, i) => [`  <-- ${method} ${url}`, `  --> ${method} ${url} 200 ${i}ms 5b`]),
  docker: log((method, url, i) => json({ log: `${method} ${url} 200 ${i} ms\n`, stream: 'stdout' })),
  'pino-http': log((method, url, id) =>
    pino(id, { req: { id, method, url }, res: { statusCode: 200 }, responseTime: 2 }),
  ),
  'pino-in-docker': log((method, url, i) => json({ log: `${pino(i, { req: { method, url } })}\n`, stream: 'stdout' })),
  'query-as-object': log((method, url) => {
    const [path, query] = url.split('?');
    return json({ method, path, query: Object.fromEntries(new URLSearchParams(query)) });
  }),
  caddy: log((method, uri) => json(caddy(method, uri, 'http.log.access.log0'))),
  'caddy-console': log(
    (method, uri, i) => `2026/03/10 13:55:1${i}\tINFO\thandled request\t${json({ request: { method, uri } })}`,
  ),
  'nginx-json': log((method, url, i) => json({ status: 200 + i, request: `${method} ${url} HTTP/1.1` })),
  logfmt: log((method, url, i) => `router: at=info method=${method} path="${url}" msg="a path=/no" request_id=r${i}`),
  iis: log(
    (method, url, i) => `2026-03-10 13:55:1${i} ${method} ${stemAndQuery(url).join(' ')} 200`,
    ['#Software: Internet Information Services', '#Fields: date time cs-method cs-uri-stem cs-uri-query sc-status'],
  ),
  cloudfront: log(
    (method, url, i) => ['2026-03-10', `13:55:1${i}`, method, 'a browser', ...stemAndQuery(url)].join('\t'),
    ['#Version: 1.0', '#Fields: date time cs-method cs(User-Agent) cs-uri-stem cs-uri-query'],
  ),
  monitor: log(
    (method, url, i) =>
      `177315091${i}.000001 [0 [::1]:5000] "${{ GET: 'get', PUT: 'HSET', DELETE: 'del' }[method]}" "${url}"`,
    ['OK'],
  ),
};
