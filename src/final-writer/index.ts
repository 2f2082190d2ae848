export { createFileClient } from './client/create-file-client.js';
export type { FileClient, FileClientEvents, FileClientOptions } from './client/file-client.js';
export { FinalWriter } from './client/final-writer.js';
export type { OpenFile } from './client/open-file.js';
export type { CloseResult, FinalWriterInput, FinalWriterOutput, FinalWriterSettings } from './client/signals.js';
export {
  createSiteServer,
  type SiteServerEvents,
  type SiteServerOptions,
  type SiteService,
} from './server/create-site-server.js';
export type { CloseOrdering, SiteServerInput, SiteServerOutput, SiteServerSettings } from './server/signals.js';
export { SiteServer } from './server/site-server.js';
export type { SiteLink } from './tree.js';
