// `npm run check:package` runs this under Jest, against the installed package.
const { name, exports: entryPoints } = require('covey-cache/package.json');

test.each(Object.keys(entryPoints))('the entry point %s loads by require', (subpath) => {
  expect(Object.keys(require(name + subpath.slice(1)))).not.toEqual([]);
});

require('./fake-timers.cjs')({
  ...{ describe, test, expect, afterEach },
  timers: jest,
  load() {
    jest.resetModules();
    return { ...require('covey-cache'), ...require('covey-cache/testing') };
  },
});
