/** FTP has no way to send a line break within a name. */
export function isSendable(path: string): boolean {
  return !/[\r\n]/.test(path);
}
