import { readFileSync } from 'node:fs';
import { expect, test } from 'vitest';
import { decode } from '../../../src/core/encoding/fields.js';
import { codec } from '../../../src/token-owner/wire.js';

test('the recorded messages of a change feed are read as they were written', () => {
  const recorded = JSON.parse(readFileSync(new URL('../fixtures/wire-changes-2.json', import.meta.url), 'utf8'));
  for (const { hex, message } of recorded)
    expect(decode(codec, Uint8Array.from(Buffer.from(hex, 'hex')))).toEqual(message);
  expect(recorded.map(({ message }) => message.type)).toEqual(['view', 'feed-role', 'barrier', 'barrier-passed']);
});
