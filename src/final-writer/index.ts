export { createFileClient } from './node/client/create.js';
export type { FileClient, FileClientEvents, FileClientOptions } from './api.js';
export { FinalWriter } from './machine/client/machine.js';
export type { OpenFile } from './node/client/open-file.js';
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
} from './machine/client/inputs.js';
export type { FileFacts, FinalWriterMessage, Role as FileCopyRole } from './messages.js';
export {
  createSiteServer,
  type SiteServerEvents,
  type SiteServerOptions,
  type SiteService,
} from './node/server/create.js';
export type {
  CloseOrdering,
  ServerCommand as SiteServerCommand,
  ServerEffect as SiteServerEffect,
  SiteServerInput,
  SiteServerOutput,
  SiteServerSettings,
} from './machine/server/inputs.js';
export { SiteServer } from './machine/server/machine.js';
export type { SiteLink } from './machine/server/tree.js';
export type { Stamp as FileStamp, Version as FileVersion } from './version.js';
