import { readFileSync } from 'node:fs';
import { expect, test } from 'vitest';
import { codec } from '../../src/active-node-cache/messages.js';
import { decode } from '../../src/core/encoding/fields.js';
import { samples } from './wire-samples.js';

test('the recorded messages of the first format are still understood', () => {
  const recorded = JSON.parse(readFileSync(new URL('./fixtures/messages-1.json', import.meta.url), 'utf8'));
  expect(recorded.map((hex) => decode(codec, Uint8Array.from(Buffer.from(hex, 'hex'))))).toEqual(samples);
});
