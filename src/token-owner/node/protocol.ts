import type { Driver } from '../../runtime/driver.js';
import type { TokenOwnerCommand } from '../machine/inputs.js';
import type { TokenOwnerEffect, TokenOwnerResults } from '../machine/outputs.js';
import type { TokenOwnerMessage } from '../messages.js';
import type { Job } from './load-runner.js';

/** The machine's types, as the facade uses it: one machine holds the values of every keyspace. */
export interface CacheProtocol {
  message: TokenOwnerMessage;
  command: TokenOwnerCommand<unknown, Job>;
  effect: TokenOwnerEffect<Job>;
  results: TokenOwnerResults<unknown>;
}

export type CacheDriver = Driver<
  TokenOwnerMessage,
  CacheProtocol['command'],
  CacheProtocol['effect'],
  CacheProtocol['results']
>;
