import { expect, test } from 'vitest';
import { parseSettings } from '../../../src/cli/replay/settings.js';

test('under npm start, a relative path starts where npm was called', () => {
  const env = { npm_package_name: 'covey-cache', npm_lifecycle_event: 'start', INIT_CWD: '/home/me/logs' };
  expect(parseSettings(['../a.log'], env).file).toBe('/home/me/a.log');
  expect(parseSettings(['/a.log'], env).file).toBe('/a.log');
  expect(parseSettings(['a.log'], { ...env, npm_package_name: 'their-app' }).file).toBe('a.log');
});

test.each([
  [['--nodes', '0'], /--nodes must be a whole number from 1 to 64/],
  [['--entries', '1e3'], /--entries .* "1e3"/],
  [['--entries', '2,000'], /commas separate sizes/],
  [['--entries', '5,'], /--entries .* ""/],
  [['--node', '4'], /Unknown option '--node'\. See covey replay --help/],
  [['a', 'b'], /one file/],
  [['--key-column', 'k'], /need a file/],
  [['a', '--format', 'xml'], /"keys", "log"/],
])('%j is refused', (args, cause) => {
  expect(() => parseSettings(args, {})).toThrow(cause);
});
