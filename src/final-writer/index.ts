export { createFileClient } from './client/create-file-client.js';
export type { FileClient, FileClientEvents, FileClientOptions } from './client/file-client.js';
export { FinalWriter } from './client/final-writer.js';
export type { OpenFile } from './client/open-file.js';
export type {
  ClientCommand as FinalWriterCommand,
  ClientEffect as FinalWriterEffect,
  CloseResult,
  FinalWriterInput,
  FinalWriterOutput,
  FinalWriterSettings,
  StoredCopy as FileCopy,
  Task as FinalWriterTask,
  TaskResult as FinalWriterTaskResult,
} from './client/signals.js';
export type { FileFacts, FinalWriterMessage, Role as FileCopyRole } from './messages.js';
export {
  createSiteServer,
  type SiteServerEvents,
  type SiteServerOptions,
  type SiteService,
} from './server/create-site-server.js';
export type {
  CloseOrdering,
  ServerCommand as SiteServerCommand,
  ServerEffect as SiteServerEffect,
  SiteServerInput,
  SiteServerOutput,
  SiteServerSettings,
} from './server/signals.js';
export { SiteServer } from './server/site-server.js';
export type { SiteLink } from './tree.js';
export type { Stamp as FileStamp, Version as FileVersion } from './version.js';
