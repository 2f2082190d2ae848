import type { Driver, DriverParts } from '../../runtime/driver.js';
import type { FeedCommand, FeedEffect } from '../machine/changes/feed-io.js';
import type { TokenOwnerCommand } from '../machine/inputs.js';
import type { TokenOwnerEffect, TokenOwnerResults } from '../machine/outputs.js';
import type { TokenOwnerMessage } from '../messages.js';
import type { Job } from './load-runner.js';

/** The machine's types, as the facade uses it: one machine holds the values of every keyspace. */
export interface CacheProtocol {
  message: TokenOwnerMessage;
  command: TokenOwnerCommand<unknown, Job> | FeedCommand;
  effect: TokenOwnerEffect<Job> | FeedEffect;
  results: TokenOwnerResults<unknown> & { sync: undefined };
}

export type CacheDriver = Driver<
  TokenOwnerMessage,
  CacheProtocol['command'],
  CacheProtocol['effect'],
  CacheProtocol['results']
>;

export type CacheMachine = DriverParts<TokenOwnerMessage, CacheProtocol['command'], CacheProtocol['effect']>['machine'];
