export type {
  FileClient,
  FileClientEvents,
  FileClientOptions,
  FileConflict,
  OpenFile,
  SiteServerEvents,
  SiteServerOptions,
  SiteService,
} from './api.js';
export type { FileCopy, FinalWriterCommand, FinalWriterInput, FinalWriterTaskResult } from './machine/client/inputs.js';
export { FinalWriter } from './machine/client/machine.js';
export type {
  CloseResult,
  FinalWriterEffect,
  FinalWriterOutput,
  FinalWriterResults,
  FinalWriterTask,
} from './machine/client/outputs.js';
export type { FinalWriterSettings } from './machine/client/settings.js';
export type { SiteServerCommand, SiteServerInput } from './machine/server/inputs.js';
export { SiteServer } from './machine/server/machine.js';
export type { SiteServerEffect, SiteServerOutput } from './machine/server/outputs.js';
export type { CloseOrdering, SiteServerSettings } from './machine/server/settings.js';
export type { SiteLink } from './machine/server/tree.js';
export type { FileCopyRole, FileFacts, FileKeeperRank, FileSearch, FileTally, FinalWriterMessage } from './messages.js';
export { createFileClient } from './node/client/create.js';
export { createSiteServer } from './node/server/create.js';
export type { FileStamp, FileVersion } from './version.js';
