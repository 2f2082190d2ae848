import type { NodeId } from '../core/adapters.js';
import { checkOptions } from '../core/arguments.js';
import { isLeaseMessage } from '../link/leases.js';

/** One protocol message, as it reached its receiver. */
export interface Exchange<Message extends { readonly type: string } = { readonly type: string }> {
  readonly from: NodeId;
  readonly to: NodeId;
  readonly message: Message;
}

export interface TranscriptOptions {
  /** Which messages to show. Default: all but those that only keep leases and status up to date. */
  filter?: (exchange: Exchange) => boolean;
}

/** A line per message, such as `a → owner  read user:7`. */
export function toTranscript(exchanges: readonly Exchange[], options: TranscriptOptions = {}): string[] {
  checkOptions('transcript', options, ['filter']);
  return shown(exchanges, options).map(({ from, to, message }) => `${from} → ${to}  ${describe(message)}`);
}

/** The source of a Mermaid sequence diagram. */
export function toMermaid(exchanges: readonly Exchange[], options: TranscriptOptions = {}): string {
  checkOptions('mermaid', options, ['filter']);
  const messages = shown(exchanges, options);
  const nodes = [...new Set(messages.flatMap(({ from, to }) => [from, to]))];
  const alias = (id: NodeId): string => `n${nodes.indexOf(id)}`;
  return [
    'sequenceDiagram',
    ...nodes.map((id) => `  participant ${alias(id)} as ${escapeMermaid(id)}`),
    ...messages.map(({ from, to, message }) => `  ${alias(from)}->>${alias(to)}: ${escapeMermaid(describe(message))}`),
  ].join('\n');
}

function shown(exchanges: readonly Exchange[], { filter }: TranscriptOptions): Exchange[] {
  return exchanges.filter(filter ?? (({ message }) => !isLeaseMessage(message) && message.type !== 'status'));
}

/** The message's type, and what it is about. */
function describe(message: { readonly type: string }): string {
  const subject = ['key', 'path', 'tag'].map((name) => Reflect.get(message, name)).find((x) => typeof x === 'string');
  return subject === undefined ? message.type : `${message.type} ${subject}`;
}

/** Writes all but plain characters as entities, so that no key or id can be read as syntax. */
function escapeMermaid(text: string): string {
  return text.replace(/[^\p{L}\p{N} ._/-]/gu, (character) => `#${character.codePointAt(0)};`);
}
