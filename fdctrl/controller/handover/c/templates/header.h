/* The interface of a controller that was written by fdctrl. It serves C99 and C++.
 *
$description
 */
#ifndef CONTROLLER_FDCTRL_H
#define CONTROLLER_FDCTRL_H

#include <stdbool.h>
#include <stdint.h>

#ifdef __cplusplus
extern "C" {
#endif

//include interface.h

#ifdef __cplusplus
}
#endif

#endif
