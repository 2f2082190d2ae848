export type { FileClient, FileClientEvents, FileClientOptions } from './api.js';
export type {
  CloseResult,
  FileCopy,
  FinalWriterCommand,
  FinalWriterEffect,
  FinalWriterInput,
  FinalWriterOutput,
  FinalWriterSettings,
  FinalWriterTask,
  FinalWriterTaskResult,
} from './machine/client/inputs.js';
export { FinalWriter } from './machine/client/machine.js';
export type {
  CloseOrdering,
  SiteServerCommand,
  SiteServerEffect,
  SiteServerInput,
  SiteServerOutput,
  SiteServerSettings,
} from './machine/server/inputs.js';
export { SiteServer } from './machine/server/machine.js';
export type { SiteLink } from './machine/server/tree.js';
export type { FileCopyRole, FileFacts, FinalWriterMessage } from './messages.js';
export { createFileClient } from './node/client/create.js';
export type { OpenFile } from './node/client/open-file.js';
export {
  createSiteServer,
  type SiteServerEvents,
  type SiteServerOptions,
  type SiteService,
} from './node/server/create.js';
export type { FileStamp, FileVersion } from './version.js';
