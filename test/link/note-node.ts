import { bytes, uint } from '../../src/core/encoding/fields.js';
import { Leases } from '../../src/link/leases.js';
import { messageCodec } from '../../src/link/messages.js';
import { NodeService } from '../../src/runtime/node.js';
import { nodeSettings } from '../../src/runtime/node-settings.js';
import { Transfers } from '../../src/runtime/transfers.js';

export const codec = messageCodec({ note: { n: uint, padding: bytes } });

/** The least that can be driven: it sends notes, holds leases, and logs what the link tells it. */
export class NoteNode extends NodeService {
  log = [];
  bodies = [];

  constructor(options, kind = 'cache') {
    const settings = nodeSettings(options);
    const leases = new Leases(settings.leaseMs);
    const machine = {
      kind,
      get deadline() {
        return leases.deadline;
      },
      step: (now, input) => {
        const out = [];
        if (input.type === 'note') out.push({ type: 'send', to: input.to, message: input });
        else if (input.type === 'hold') leases.hold(now, input.peer, out);
        else if (input.type === 'revoke') this.safeAt = leases.revoke(input.to, { ...input, type: 'note' }, out);
        else if (input.type !== 'cancel' && input.type !== 'hang') leases.handle(now, input, out);
        if (input.type === 'peer-reset') this.log.push('reset');
        if (input.message?.type === 'note') this.log.push(input.message.n);
        return out;
      },
    };
    super({ settings, codec, machine });
    this.leases = leases;
    this.clock = settings.clock;
    this.transfers = new Transfers(this.driver, codec, (_from, _header, id) =>
      this.bodies.push(this.transfers.take(id)),
    );
    this.start();
  }

  note(to, n, size = 0, type = 'note') {
    this.driver.input({ type, to, n, padding: new Uint8Array(size) });
  }

  holds(peer) {
    return this.clock.now() < this.leases.heldUntil(peer);
  }

  async shutDown() {
    this.transfers.close();
    this.driver.close();
  }
}

export function start(simulation, id, options = {}) {
  const host = simulation.start(id);
  return host.adopt(new NoteNode({ ...host.options, leaseMs: 1000, ...options }));
}
