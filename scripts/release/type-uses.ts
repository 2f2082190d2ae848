// Uses of the last release's types that its examples do not cover. `programs.ts` compiles this file against both builds.
import {
  type ActiveNodeCacheSettings,
  type DemandDeliverySettings,
  type DirectoryServerSettings,
  type FinalWriterSettings,
  type Machine,
  type SiteServerSettings,
  TokenOwner,
  type TokenOwnerInput,
  type TokenOwnerOutput,
} from 'covey-cache';
import { Workbench } from 'covey-cache/testing';

type CacheBench = Workbench<TokenOwnerInput<string>, TokenOwnerOutput>;

const node = (id: string): TokenOwner<string> => new TokenOwner<string>({ id, peers: ['a', 'b'] });

export const annotatedBench = (): CacheBench => new Workbench({ a: node('a'), b: node('b') });

export function forward({ from, message }: CacheBench['inFlight'][number]): void {
  node('a').step(0, { type: 'message', from, message });
}

export function stepOnce<Input extends { type: string }, Output extends { type: string }>(
  machine: Machine<Input, Output>,
  input: Input,
): Output[] {
  return new Workbench<Input, Output>({ machine }).step('machine', input).outputs.map(({ output }) => output);
}

/** The settings that were required can still be read as numbers. */
export function durations(
  client: FinalWriterSettings,
  server: SiteServerSettings,
  activeNode: ActiveNodeCacheSettings<string, string>,
  edge: DemandDeliverySettings,
  directory: DirectoryServerSettings,
): number[] {
  return [client.leaseMs, server.keepRemovedMs, activeNode.startedAt, edge.timeoutMs, directory.pollMs];
}
