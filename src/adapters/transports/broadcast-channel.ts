import type { NodeId } from '../../core/adapters.js';
import { checkOptions } from '../../core/arguments.js';
import { CoveyError, show } from '../../core/errors.js';
import { outsideCalls } from '../../runtime/call-context.js';
import { BaseTransport, type ClosableTransport, MAX_FRAME_BYTES } from './base.js';
import { fieldsOf } from './fields.js';
import { checkId, isId } from './names.js';

export interface BroadcastChannelOptions {
  id: NodeId;
  /** The name of the channel. Default "covey". */
  channel?: string;
}

const VERSION = 1;

/** Carries frames between the tabs and workers of one origin, or the threads of one Node process. */
export function broadcastChannelTransport(options: BroadcastChannelOptions): ClosableTransport {
  checkOptions('broadcastChannelTransport', options, ['id', 'channel']);
  const id = checkId('id', options.id);
  const channel = checkId('channel', options.channel ?? 'covey');
  // Messages arrive in the async context in which the channel was made.
  return outsideCalls(() => new ChannelTransport(id, channel));
}

class ChannelTransport extends BaseTransport {
  readonly #channel: BroadcastChannel;

  constructor(id: NodeId, name: string) {
    super(id);
    this.#channel = new BroadcastChannel(name);
    this.#channel.onmessage = ({ data }) => {
      const { covey, from, to, frame } = fieldsOf(data);
      if (covey !== VERSION || !isId(from) || !(frame instanceof Uint8Array) || frame.length > MAX_FRAME_BYTES) {
        const text = `a message on the channel ${show(name)} is not a Covey frame. Give Covey a channel of its own.`;
        this.reject(new CoveyError('CORRUPT', text));
      } else if (to === id) {
        this.deliver(from, frame);
      }
    };
  }

  protected transmit(to: NodeId, frame: Uint8Array): boolean {
    // Posting a view would clone the whole buffer behind it, and show its other bytes to every listener.
    const exact = frame.length === frame.buffer.byteLength ? frame : new Uint8Array(frame);
    this.#channel.postMessage({ covey: VERSION, from: this.id, to, frame: exact });
    return true;
  }

  protected async release(): Promise<void> {
    this.#channel.close();
  }
}
