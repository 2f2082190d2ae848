import { expect, test } from 'vitest';
import { broadcastChannelTransport } from '../../../src/adapters/transports/broadcast-channel.js';
import { bytes, conforms, until, watch } from '../../support/transport-rig.js';

conforms('BroadcastChannel', (id) => broadcastChannelTransport({ id }));

test('strangers on a broadcast channel are counted, and other channels are not heard', async () => {
  const a = watch(broadcastChannelTransport({ id: 'a', channel: 'mine' }));
  watch(broadcastChannelTransport({ id: 'b', channel: 'other' })).send('a', bytes('astray'));
  const channel = new BroadcastChannel('mine');
  const good = { covey: 1, from: 'c', to: 'a', frame: bytes('v1') };
  for (const message of [null, { ...good, covey: 2 }, { ...good, frame: 'x' }, good]) channel.postMessage(message);
  channel.close();
  await until(() => expect(a.heard).toEqual(['c v1']));
  expect(a.stats().rejected).toBe(3);
});

test('bad options are named', () => {
  expect(() => broadcastChannelTransport({ id: '' })).toThrow(/id must be/);
  expect(() => broadcastChannelTransport({ id: '\ud800' })).toThrow(/well-formed/);
});
